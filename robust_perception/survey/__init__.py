"""Many unordered scans into one frame. `run.survey` reads as the whole algorithm."""
