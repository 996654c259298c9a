"""What every layer needs: errors, files, numbers and the TOML validator."""
