# The parts of the book, each with its pages in order. An entry is a case of config.yaml, a Markdown
# file, or one of the two in brackets. A case or a page of docs/ needs a line here only to choose
# its place. An entry that the compendium lacks is left out.
Start here:
  - tutorial
  - method
  - docs/reproducing.md
The replication:
  - notebooks/README.md
  - comparison
  - quadratic
  - gaussian_ball
  - table1
  - table2
  - weights
  - links
  - functional
  - screening
  - convergence
  - docs/paper-map.md
Case studies:
  - (other cases)
How-to:
  - docs/guide.md
  - docs/behaviours.md
  - docs/tables-of-runs.md
  - docs/slow-models.md
  - docs/case-studies.md
  - docs/troubleshooting.md
  - (other pages)
Reference:
  - docs/api.md
  - docs/glossary.md
  - docs/intervals.md
  - docs/emulator.md
  - docs/formats.md
  - docs/architecture.md
  - docs/benchmarks.md
  - data/README.md
