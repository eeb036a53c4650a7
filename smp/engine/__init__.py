"""The exact engine for Markov regenerative processes, with a subpackage for each step.

The steps are those of docs/methods.md. For the theory, see Kulkarni, Modeling and Analysis of
Stochastic Systems, and Choi, Kulkarni and Trivedi, Performance Evaluation 20, 1994.

Terms from that theory:
- A *regeneration* is an entry to a state at which no non-exponential clock keeps its age, and no
  `last(...)` value waits to be read. The regeneration states are called `starts`, and each has a
  *row* of the kernels.
- A *period* runs from one regeneration to the next. All its clocks have the same *age*.
- The *subordinated chain* is the process within a period.
- The *local kernel* gives the state at each age of a period. The *global kernel* gives the age at
  which the period ends, and the next regeneration state.

Terms of this implementation:
- A *level* is the states of a subordinated chain in which the same clocks run. Within a period,
  clocks can only be disabled, so the levels are ordered.
- An *activity* is the time spent in a state, or the number of firings of one clock in one state.
  The flow along a transition is its weight (a rate or a branching probability) times one activity,
  its *driver*. So the activities give both kernels, and every reward.
- A *dependent part* is the rest of a period, once a clock that reads `last(...)` has started.
- `alive` is a mask of states. The process is absorbed when it first leaves them.
- An *atom* is an age at which a clock fires with positive probability. A *break* is an age at which
  a distribution is not smooth.
"""
