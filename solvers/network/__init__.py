"""What `schur` and `phm` share: each supply as a flow network, and one compiled Newton kernel for it."""
