# With tests half an interval apart, the unavailability is about 5(lam T)^2/24. Testing both
# channels at the same time gives (lam T)^2/3.
# Try:  smp transient staggered-tests --to 26280 --plot sawtooth.svg
#       smp sweep staggered-tests --vary offset=0.1:1:10
format: 1
name: One-out-of-two safety function with staggered proof tests
description: >-
  Either of two channels can trip the plant. A dangerous failure stays hidden until that channel's
  own proof test, and the two are tested at different times.
source: M. Rausand and A. Høyland, System Reliability Theory, second edition, 2004, chapter 10
time_unit: hours

parameters:
  lam: 2.5e-6   # rate of hidden dangerous failures of one channel
  T: 8760       # the time between the tests of one channel
  offset: 0.5   # the fraction of T at which B is first tested

clocks:
  test_a: {every: T, priority: 1}   # the priority matters only if the two tests coincide
  test_b: {every: T, first: offset*T}

states:
  both_ok: {status: up, label: both sound}
  a_out: {status: up, label: A failed}
  b_out: {status: up, label: B failed}
  both_out: {status: failed, label: both failed}

transitions:
  - {from: both_ok, to: a_out, rate: lam, label: '$\lambda$'}
  - {from: both_ok, to: b_out, rate: lam, label: '$\lambda$'}
  - {from: a_out, to: both_out, rate: lam, label: '$\lambda$'}
  - {from: b_out, to: both_out, rate: lam, label: '$\lambda$'}
  - {from: a_out, to: both_ok, clock: test_a, label: test A}
  - {from: b_out, to: both_ok, clock: test_b, label: test B}
  - {from: both_out, to: b_out, clock: test_a, label: test A}
  - {from: both_out, to: a_out, clock: test_b, label: test B}
