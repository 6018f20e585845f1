"""Settings, the measurement engine, statistics, run folders, figures and the command line."""
