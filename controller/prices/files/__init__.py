"""Price files, as exchanges, sites and spreadsheets write them."""
