"""The exact engine: a subpackage for each step of docs/methods.md.

The theory is that of Markov regenerative processes (Kulkarni, Modeling and Analysis of Stochastic
Systems; Choi, Kulkarni and Trivedi, Performance Evaluation 20, 1994). Its words, and ours:
- A *regeneration* is an entry to a state at which no ageing clock carries over and no `last`
  value waits to be used. A *start* is a state that can be entered so.
- A *period* runs from one regeneration to the next. All its ageing clocks have the same age.
- The *subordinated chain* is the process within a period. A *level* of it is the states in which
  the same clocks run. Within a period, clocks only drop out.
- The *local kernel* gives the state at each age of a period, and the *global kernel* the age at
  which the period ends and the start that follows.
- An *activity* is the time spent in a state, or the firings of one clock in one state. Every
  transition's flow is its weight times one activity, its *driver*, so activities give both kernels.
- A *dependent part* is the rest of a period, once a clock that reads `last` has started.
"""
