"""The papers' transfer and textures: every bin of a spectrogram, or every sample, is optimised."""
