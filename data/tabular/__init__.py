"""Tables as people save them: encodings, numbers, days and sheets."""
