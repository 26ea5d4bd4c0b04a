"""The result of a replay or a survey, as one HTML page and as a picture."""
