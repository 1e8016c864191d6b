"""The tables and figures of the paper's section 6, computed afresh and set beside the published ones."""
