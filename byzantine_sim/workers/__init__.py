"""What a worker knows: problems, data sets, partitions, models and local gradients."""
