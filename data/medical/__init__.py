"""The files of the medical model: cases, scenarios and plans."""
