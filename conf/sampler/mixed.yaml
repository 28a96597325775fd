name: mixed
share: 0.5  # of each batch: interior points, or with a horizon, states that the actor visits
spread: 1.5  # horizon: multiplies the noise of those paths, for a margin
refresh: 100  # horizon: batches between simulations
