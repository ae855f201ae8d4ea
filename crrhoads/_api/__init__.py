"""The public functions: CCDData, units and headers. Arguments are checked here, once."""
