"""Questions about a case or a result, each answered by a function that returns a `Study`."""
