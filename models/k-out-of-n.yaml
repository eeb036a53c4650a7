# Rules replace a list of states: the states are the values that the variables can reach.
# Try:  smp solve k-out-of-n --set n=2000 --set k=1980 --set crews=50
#       smp optimize k-out-of-n --minimize cost --vary spares=0:8 --vary crews=1:4 \
#           --integer spares --integer crews
format: 1
name: k out of n with cold spares and repair crews
description: >-
  A plant has n places for identical units and needs k of them filled. A cold spare takes a
  failed unit's place at once. Each crew repairs one unit at a time, and a repaired unit fills
  an empty place or becomes a spare.
time_unit: hours

parameters:
  n: 4
  k: 3
  spares: 1
  crews: 2
  lambda: 1/1000      # failure rate of a running unit
  mu: 1/48            # repair rate of one crew
  outage_cost: 5000   # each cost is per hour
  spare_cost: 2
  crew_cost: 10

variables:
  broken: {max: n + spares}

failed: n + spares - broken < k

tags:
  all_busy: broken >= crews

# A rule gives a transition from every state that meets `when`.
rules:
  - when: broken < n + spares
    rate: min(n, n + spares - broken)*lambda
    set: {broken: broken + 1}
  - when: broken > 0
    rate: min(broken, crews)*mu
    set: {broken: broken - 1}
    tags: [repair]

# mean() is the time average of an expression of the variables.
measures:
  backlog: mean(max(broken - crews, 0))
  all_crews_busy: fraction(all_busy)
  repairs: frequency(repair)
  cost: outage_cost*unavailability + spare_cost*spares + crew_cost*crews
