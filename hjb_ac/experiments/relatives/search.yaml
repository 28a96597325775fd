# Written by `make search`. A trial's figure is the geometric mean of its value's and policy's errors.
lqr.qpde:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.2
  rounds: 4400
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015: 0.0175
    schedule.critic_lr=0.01 schedule.actor_lr=0.005: 0.015
    schedule.critic_lr=0.03 schedule.actor_lr=0.015: 0.0121
    schedule.critic_lr=0.1 schedule.actor_lr=0.05: 0.0113
    schedule.critic_lr=0.1 schedule.actor_lr=0.01: 0.0128
    schedule.critic_lr=0.1 schedule.actor_lr=0.2: 0.00643
lqr.dgm_pia:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=1.0
  rounds: 3200
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.246
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.121
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.0707
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.0389
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=10.0: 0.0457
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=10.0: 0.0382
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=0.1: 0.062
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=1.0: 0.0342
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=100.0: 0.076
lqr.gpi_pinn2:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=1.0
  rounds: 3500
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.594
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.508
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.36
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.277
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=10.0: 0.271
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=10.0: 0.278
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=0.1: 0.24
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=1.0: 0.0764
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=100.0: 0.578
lqr.vr_lstd:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=1.0
  rounds: 750
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.523
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.304
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.233
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.191
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=10.0: 0.193
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=10.0: 0.199
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=0.1: 0.28
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=1.0: 0.173
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=100.0: 0.268
lqr.jia_zhou:
  best: schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.3
  rounds: 730
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.temperature=0.1: 0.255
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.1: 0.222
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.temperature=0.1: 0.273
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.1: 0.37
    schedule.critic_lr=0.01 schedule.actor_lr=0.001 method.temperature=0.1: 0.223
    schedule.critic_lr=0.01 schedule.actor_lr=0.02 method.temperature=0.1: 0.299
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.01: 0.263
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.03: 0.255
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.3: 0.0907
wells.qpde:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.2
  rounds: 2000
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015: 0.281
    schedule.critic_lr=0.01 schedule.actor_lr=0.005: 0.183
    schedule.critic_lr=0.03 schedule.actor_lr=0.015: 0.129
    schedule.critic_lr=0.1 schedule.actor_lr=0.05: 0.111
    schedule.critic_lr=0.1 schedule.actor_lr=0.01: 0.113
    schedule.critic_lr=0.1 schedule.actor_lr=0.2: 0.0871
wells.dgm_pia:
  best: schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1
  rounds: 3300
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.763
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.794
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.448
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.468
    schedule.critic_lr=0.03 schedule.actor_lr=0.003 method.penalty=10.0: 0.481
    schedule.critic_lr=0.03 schedule.actor_lr=0.06 method.penalty=10.0: 0.468
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1: 0.143
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=1.0: 0.293
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=100.0: 1.28
wells.gpi_pinn2:
  best: schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1
  rounds: 4000
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.901
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.879
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.502
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.724
    schedule.critic_lr=0.03 schedule.actor_lr=0.003 method.penalty=10.0: 0.51
    schedule.critic_lr=0.03 schedule.actor_lr=0.06 method.penalty=10.0: 0.515
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1: 0.218
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=1.0: 0.446
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=100.0: 1.39
wells.vr_lstd:
  best: schedule.critic_lr=0.003 schedule.actor_lr=0.006 method.penalty=0.1
  rounds: 1100
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.763
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.814
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 1.27
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.832
    schedule.critic_lr=0.003 schedule.actor_lr=0.0003 method.penalty=10.0: 0.842
    schedule.critic_lr=0.003 schedule.actor_lr=0.006 method.penalty=10.0: 0.718
    schedule.critic_lr=0.003 schedule.actor_lr=0.006 method.penalty=0.1: 0.524
    schedule.critic_lr=0.003 schedule.actor_lr=0.006 method.penalty=1.0: 0.679
    schedule.critic_lr=0.003 schedule.actor_lr=0.006 method.penalty=100.0: 0.723
wells.jia_zhou:
  best: schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.3
  rounds: 710
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.temperature=0.1: 0.432
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.1: 0.273
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.temperature=0.1: 0.369
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.1: 0.491
    schedule.critic_lr=0.01 schedule.actor_lr=0.001 method.temperature=0.1: 0.474
    schedule.critic_lr=0.01 schedule.actor_lr=0.02 method.temperature=0.1: 0.449
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.01: 0.281
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.03: 0.279
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.3: 0.252
jumps.qpde:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.2
  rounds: 2800
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015: 0.067
    schedule.critic_lr=0.01 schedule.actor_lr=0.005: 0.0375
    schedule.critic_lr=0.03 schedule.actor_lr=0.015: 0.0213
    schedule.critic_lr=0.1 schedule.actor_lr=0.05: 0.0146
    schedule.critic_lr=0.1 schedule.actor_lr=0.01: 0.0205
    schedule.critic_lr=0.1 schedule.actor_lr=0.2: 0.0124
jumps.gpi_pinn1:
  best: schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1
  rounds: 170
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.63
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.576
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.552
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.593
    schedule.critic_lr=0.03 schedule.actor_lr=0.003 method.penalty=10.0: 0.556
    schedule.critic_lr=0.03 schedule.actor_lr=0.06 method.penalty=10.0: 0.552
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=0.1: 0.537
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=1.0: 0.548
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=100.0: 0.552
jumps.gpi_pinn2:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=0.1
  rounds: 2800
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.penalty=10.0: 0.558
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.penalty=10.0: 0.417
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.penalty=10.0: 0.291
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.penalty=10.0: 0.176
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=10.0: 0.155
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.penalty=10.0: 0.186
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=0.1: 0.069
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=1.0: 0.118
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.penalty=100.0: 0.563
jumps.jia_zhou:
  best: schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.3
  rounds: 520
  trials:
    schedule.critic_lr=0.003 schedule.actor_lr=0.0015 method.temperature=0.1: 0.41
    schedule.critic_lr=0.01 schedule.actor_lr=0.005 method.temperature=0.1: 0.383
    schedule.critic_lr=0.03 schedule.actor_lr=0.015 method.temperature=0.1: 0.288
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.1: 0.282
    schedule.critic_lr=0.1 schedule.actor_lr=0.01 method.temperature=0.1: 0.333
    schedule.critic_lr=0.1 schedule.actor_lr=0.2 method.temperature=0.1: 0.336
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.01: 0.308
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.03: 0.304
    schedule.critic_lr=0.1 schedule.actor_lr=0.05 method.temperature=0.3: 0.164
