"""Taking the offsets of batches out of an embedding.

In go the cells as rows, and a batch for each. `correction` clusters them, has `twins` join the
clusters that are one population in different batches, and has `offsets` fit how far each batch lies
from the others. `lone` holds back the batches whose offset nothing shows. Out comes the embedding
without those offsets, and a record of what was done.
"""
