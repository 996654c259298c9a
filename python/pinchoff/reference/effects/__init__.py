"""One module for each file of va/effects/, under the same name."""
