"""A study of an ensemble and observations that a user brings. docs/daily.md describes its behaviour.

Planning begins in ``stage``, with a *look*: one pass over the user's files. ``arrivals`` copies each new or
changed file, ``forecast_files`` and ``table_files`` read the copy with the help of ``survey``, and
``catalogue`` stores what it holds as a ``listing``, in which ``verdicts`` finds the files that are left out.
``schedule`` then groups the forecasts' starts into blocks, and ``jobs`` plans the jobs of each block by the
keys in ``operation``. Their work is in ``ingest``, ``steps``, ``latest`` and ``account``. Where there are
several sources, ``sources`` chooses the run that each gives to a start. ``networks`` joins files whose
stations differ. ``pruning`` deletes what the key ``keep`` lets go, and leaves of a grid what ``thinning``
keeps.

A *stamp* is a digest of the data that a job reads. It is one of the job's settings, so the job reruns just
when those data change. The *split* is the time at which training ends and scoring begins.
"""
