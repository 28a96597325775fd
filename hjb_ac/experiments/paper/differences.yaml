# One line for each reproduced figure that departs from the published one.
errors:
  p3_reduced: >-
    The paper does not state its rates. At ours the actor passes the published error early and then drifts away (Figure 4).
  merton_log: >-
    The Hamiltonian's curvature grows as 1/x², so rare points near zero wealth dominate the gradient and the actor stalls
    early. The paper states no batch size, and its script does not cover this problem.
agreement:
  p1_d10: >-
    The plain E3 is mostly Euler's exit bias, which the corrected mode removes.
  p2a_star: >-
    The noise is so large that one step spans about half the radius, which biases the simulated cost downward. The
    published script's larger payment on exit offsets most of that.
  p5: >-
    The published script starts in the unit ball, where V is nearly constant. Our E2 agrees with the critic MSE in the paper's text.
utility:
  merton_sp100: >-
    The published learned and exact controls differ by 1.9e-3. Ours differ by more, in line with the actor's error in Table 6.
  merton_no_short: >-
    The paper's recipe does worse here than published: the ReLU outputs of 4 of the 12 assets that should be held are
    zero everywhere, and get no gradient.
  merton_two_rates: >-
    The published learned and classical means both lie above the exact optimum, so they are sampling error. On common
    paths our paper's recipe is level with the classical control, not ahead of it.
