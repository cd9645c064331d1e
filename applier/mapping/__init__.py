"""Documents to rows. Apart from reading the mapping files, nothing here does I/O."""
