"""One file or folder for each study."""
