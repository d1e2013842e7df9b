"""What computes a step: the neuron in plain PyTorch, Numba and Triton, and the weights.

Read ``dynamics.py`` first, for the parameters, and then ``step.py``, for the equations. The files
``plain``, ``numba_*`` and ``triton_*`` run those over all steps, and ``backends.py`` chooses among
them. ``linear.py`` and ``convolution.py`` are faster ways through the weights on a CPU.

Throughout, ``d`` is a population's ``Dynamics`` or their ``Scalars``, and ``c`` its ``Constants``.
The symbols of the equations are ``z`` for the drive, ``i`` for the current, ``u`` for the potential
and ``m`` for the voltage after the reset.
"""
