"""Any two-stage problem: its interface, the compiler, the matrix form and the flow network."""
