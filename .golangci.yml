version: "2"

run:
  timeout: 10m

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - asasalint
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - fatcontext
    - gocheckcompilerdirectives
    - gocritic
    - gosec
    - makezero
    - nilerr
    - nilnesserr
    - nolintlint
    - reassign
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        mpc-knows-no-transport:
          files: ["**/mpc/**", "!$test"]
          deny:
            - pkg: github.com/twmb
              desc: mpc knows no Kafka
            - pkg: github.com/linkedin
              desc: mpc knows no Avro
        parties-meet-in-kafka:
          files: ["**/producers/*.go", "**/processors/*.go", "**/sinks/*.go", "**/mpc/*.go", "!$test"]
          deny:
            - pkg: github.com/gridveil/gridveil/producers$
              desc: parties share no code path but Kafka
            - pkg: github.com/gridveil/gridveil/processors$
              desc: parties share no code path but Kafka
            - pkg: github.com/gridveil/gridveil/sinks$
              desc: parties share no code path but Kafka
    gocritic:
      disabled-checks: [appendAssign, exitAfterDefer, ifElseChain, singleCaseSwitch]
    gosec:
      excludes:
        - G104 # errcheck covers it
        - G115 # integer conversions: fires on every codec and field operation
        - G301 # outputs are meant to be readable; secrets are written 0600
        - G302
        - G304 # a command-line tool opens the files that its user names
        - G306
        - G404 # simulators and jitter use seeded generators on purpose
        - G602 # reports indexes that a loop bounds
        - G703 # as G304
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [gosec]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
