"""What all backends share: the driver, the certificate, the evaluation of plans and checkpoints."""
