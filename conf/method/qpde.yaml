# The paper's method.
gradient: qpde  # qpde, or residual: the true gradient of the squared residual
boundary: hard  # hard: Q = ḡ + ηZ; penalty: Q = Z, with a loss on the boundary
penalty: 1.0  # the weight of that loss
derivatives: closed_form  # closed_form, autodiff, psi (the paper's ψ″(0)) or hessian
truncation: false  # the smooth ψ^N and F^N, or the identity
floor: null  # δ ≤ 0 in the actor's loss max(H − γQ, δ)
clip: null  # shorten a point's gradient to this many times the batch's mean
ansatz: additive  # additive, multiplicative (Q = ḡ·exp(ηZ)) or auto
scaling: time  # none; time, onto [−1, 1]; or samples: inputs, outputs and residual
action_map: clamp  # clamp, release (clamp with an inward gradient) or smooth (exp, sigmoid)
