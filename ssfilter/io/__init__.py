"""Reading users' files, however they were saved, and writing files safely."""
