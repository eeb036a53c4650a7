"""The discrete-event simulator. It shares the model with the engine, and none of its mathematics.

Every experiment is split into a fixed number of independent *batches* of replications, each with
its own seed. Confidence intervals come from the spread between batches, so the number of workers
changes no result.
"""
