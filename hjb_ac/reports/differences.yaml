# One line for each reproduced figure that departs from the published one.
errors: {}
agreement: {}
utility: {}
