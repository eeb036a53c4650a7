# The model that the paper's formulas solve. Only the clock `pm` differs from correlated-pm.
# Try:  smp derive correlated-pm-marginal
format: 1
name: Priority and standby unit, maintenance time drawn from its marginal law
description: >-
  A priority unit works whenever it can, and an ordinary unit stands by. One repairer serves
  both, the priority unit first. That unit also goes for preventive maintenance (PM), whose
  length is here independent of the run before it.
source: Anju Rani, Rakesh Gupta and Pradeep Chaudhary, RT&A, volume 19, no. 2 (78), June 2024

parameters:
  alpha1: 0.02   # failure rate of the priority unit
  alpha2: 0.05   # failure rate of the ordinary unit
  beta1: 0.9     # mean repair time of the priority unit
  beta2: 0.25    # mean repair time of the ordinary unit
  lambda: 0.7    # lambda, mu and r define the joint distribution of the time to PM and the PM time
  mu: 0.18
  r: 0.2         # the correlation of those two times
  K0: 60         # revenue per unit of time while the priority unit works
  K1: 190        # ... while the ordinary unit works
  K2: 200        # cost per unit of time of PM
  K3: 300        # ... of repairing the priority unit
  K4: 250        # ... of repairing the ordinary unit

clocks:
  pm_due: exponential(rate=lambda*(1 - r))
  pm: exponential(rate=mu*(1 - r))
  repair_p: inverse_gaussian(mean=beta1, shape=1)
  repair_o: inverse_gaussian(mean=beta2, shape=1)

# Each label gives the priority unit, then the ordinary one. N is normal and F failed;
# o is operating, s in standby, pm in maintenance, r in repair and w waiting.
states:
  S0: {status: up, tags: [p_works], label: '$(N_o, N_s)$'}
  S1: {status: up, tags: [o_works, in_pm], label: '$(N_{pm}, N_o)$'}
  S2: {status: up, tags: [o_works, p_in_repair], label: '$(F_r, N_o)$'}
  S3: {status: up, tags: [p_works, o_in_repair], label: '$(N_o, F_r)$'}
  S4: {status: failed, tags: [p_in_repair], label: '$(F_r, F_w)$'}
  S5: {status: down, tags: [in_pm], label: '$(N_{pm}, F_w)$'}

transitions:
  - {from: S0, to: S1, clock: pm_due}
  - {from: S0, to: S2, rate: alpha1}
  - {from: S1, to: S0, clock: pm}
  - {from: S1, to: S5, rate: alpha2}
  - {from: S2, to: S0, clock: repair_p}
  - {from: S2, to: S4, rate: alpha2}
  - {from: S3, to: S0, clock: repair_o}
  - {from: S3, to: S4, rate: alpha1}
  - {from: S3, to: S5, clock: pm_due}
  - {from: S4, to: S3, clock: repair_p}
  - {from: S5, to: S3, clock: pm}

# A tag names a group of states, so that one fraction() covers them all.
measures:
  A_p: fraction(p_works)
  A_o: fraction(o_works)
  B_pm: fraction(in_pm)
  B_p: fraction(p_in_repair)
  B_o: fraction(o_in_repair)
  profit: K0*A_p + K1*A_o - K2*B_pm - K3*B_p - K4*B_o
