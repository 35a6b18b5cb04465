//! Names, folders and permissions for the drivers that keep files.
