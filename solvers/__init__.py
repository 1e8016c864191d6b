"""The backends, the loop that drives them and the certificate that checks them."""
