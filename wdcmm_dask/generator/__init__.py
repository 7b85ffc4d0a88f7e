"""Draw graphs from the WDCMM model."""
