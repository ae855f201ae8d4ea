"""What is learnt about a frame before any hit is sought: a `Frame` in, an `Exposure` out."""
