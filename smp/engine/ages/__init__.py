"""Step 6: the method of supplementary variables (Cox, Proc. Cambridge Phil. Soc. 51, 1955).

With its clocks' ages, the chain is a piecewise deterministic Markov process (Davis, Markov Models
and Optimization, 1993). That process is embedded at the jumps which set or discard an age.

- A supplementary *variable* is a clock's age, a `last(...)` value that waits to be read, or a value
  that a running clock's distribution has read.
- A *mode* is a state, with what is known of its variables on entry. Each variable is a constant or
  lies on an *axis*. Variables whose difference is fixed lie on the same axis.
- A *sojourn* lasts from the entry to a mode until the next such jump. It may include exponential
  transitions that change no variable.
- The *nodes* of a mode are collocation points on its axes. A jump that lands between nodes is
  spread over them by polynomial interpolation. The result is a finite chain of nodes, whose weights
  may be negative.
- A *kink* is an age at which a distribution or a formula is not smooth.
"""
