"""Study files, profile tables and result files."""
