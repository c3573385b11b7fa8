"""What a call would cost on a GPU or a TPU, judged by their compilers with no device."""
