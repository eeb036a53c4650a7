"""Step 2: the local and global kernels, integrated over a period."""
