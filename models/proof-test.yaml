# The test takes place in every state, and changes nothing while both channels work. The
# unavailability is the average probability of failure on demand (PFD).
# Try:  smp transient proof-test --to 43800 --plot sawtooth.svg
#       smp threshold proof-test --where 'unavailability = 1e-3' --vary interval=100:1e5
format: 1
name: One-out-of-two safety function with a periodic proof test
description: >-
  Either of two channels can trip the plant. Their dangerous failures stay hidden until the next
  proof test, which finds and repairs them all. A fraction of the failures has a common cause, and
  strikes both channels at once.
time_unit: hours

parameters:
  lam: 2.5e-6      # rate of hidden dangerous failures of one channel
  beta: 0.02       # the fraction of those failures that has a common cause
  interval: 8760   # the time between proof tests

clocks:
  test: {every: interval}

states:
  both_ok: {status: up, label: both sound}
  one_ok: {status: up, label: one sound}
  none_ok: {status: failed, label: none sound}

transitions:
  - {from: both_ok, to: one_ok, rate: 2*(1 - beta)*lam, label: '$2(1-\beta)\lambda$'}
  - {from: both_ok, to: none_ok, rate: beta*lam, label: '$\beta\lambda$'}
  - {from: one_ok, to: none_ok, rate: lam, label: '$\lambda$'}
  - {from: one_ok, to: both_ok, clock: test}
  - {from: none_ok, to: both_ok, clock: test}
