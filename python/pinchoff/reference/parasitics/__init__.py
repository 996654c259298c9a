"""One module for each part of va/parasitics/, under the same name."""
