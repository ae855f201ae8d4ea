"""Where users meet the package: CCDData, headers, files, plots and the command line."""
