"""report.html: one page about a result, which needs no other file and no network."""
