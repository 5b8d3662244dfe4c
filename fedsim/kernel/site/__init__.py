"""A site's end of the kernel: answering requests through the disclosure gate."""
