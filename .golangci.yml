version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, gocritic, misspell, nilerr, nolintlint, revive, unconvert, unparam, usestdlibvars]
  settings:
    misspell:
      ignore-rules: [neighbour]
  exclusions:
    presets: [std-error-handling]
    rules:
      # avo is written to be imported with a dot.
      - path: kernels/
        text: dot.imports
      # cgo writes "0 == 0" into its pointer checks.
      - path: internal/dataplane/port/dpdk/
        text: dupSubExpr
formatters:
  enable: [gofmt, golines]
  settings:
    golines:
      max-len: 140
      reformat-tags: false
      chain-split-dots: false
