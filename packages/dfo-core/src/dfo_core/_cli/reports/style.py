"""The look of a report's page, light and dark."""

STYLE = """
:root {
  color-scheme: light dark;
  --page: #f6f7f9; --card: #fff; --text: #1b1f27; --muted: #5a6373; --line: #dfe3ea;
  --feasible: #1668c7; --infeasible: #d98a00; --failed: #c92a4b; --best: #0a7a4b;
  --outside: #d98a001c;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #12151b; --card: #1b2029; --text: #e5e9f0; --muted: #9aa4b5; --line: #303846;
    --feasible: #62a8ff; --infeasible: #e0a53c; --failed: #ff6f8b; --best: #4fd69c;
    --outside: #e0a53c1f;
  }
}
* { box-sizing: border-box }
body {
  max-width: 1200px; margin: 0 auto; padding: 20px 20px 60px;
  background: var(--page); color: var(--text); font: 15px/1.45 system-ui, sans-serif;
}
h1 { margin: 0 0 4px; font-size: 24px; overflow-wrap: anywhere }
h2 { margin: 26px 0 8px; font-size: 18px }
p { margin: 4px 0 }
a { color: var(--feasible) }
.muted, th, figcaption span { color: var(--muted) }
.pair, .charts { display: grid; gap: 12px; align-items: start }
.pair { grid-template-columns: repeat(auto-fit, minmax(min(460px, 100%), 1fr)); margin-top: 14px }
.charts { grid-template-columns: repeat(auto-fill, minmax(min(300px, 100%), 1fr)) }
.wide { grid-template-columns: repeat(auto-fill, minmax(min(460px, 100%), 1fr)) }
figure, .card, details {
  margin: 0; padding: 8px 12px; overflow-x: auto;
  background: var(--card); border: 1px solid var(--line); border-radius: 8px;
}
figcaption { font-weight: 600; overflow-wrap: anywhere }
figcaption span { margin-left: 6px; font-weight: 400; font-size: 13px }
details { margin-bottom: 6px }
summary { cursor: pointer }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 14px 3px 0; text-align: left; white-space: nowrap; vertical-align: top }
th { font-weight: 500; font-size: 13px }
td { border-top: 1px solid var(--line) }
details table { font-size: 13px }
.reasons td:nth-child(n+2) { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 9em }
.reasons td:last-child { font: 13px/1.6 ui-monospace, monospace }
tr.active td:last-child, tr.best td { color: var(--best); font-weight: 600 }
tr.violated td:last-child { color: var(--failed); font-weight: 600 }
tr.failed td { color: var(--failed) }
.legend { margin-bottom: 8px; font-size: 13px; color: var(--muted) }
.legend span { margin-right: 16px; display: inline-block }
.legend b { color: var(--colour); font-size: 15px }
svg { display: block; width: 100% }
body > figure svg { min-width: 800px }
circle.best { filter: drop-shadow(0 0 1px var(--card)) drop-shadow(0 0 1px var(--card)) }
svg path, svg circle { fill: none }
svg text { fill: var(--muted); font-size: 11px }
text.x { text-anchor: middle }
text.y { text-anchor: end }
.feasible { --colour: var(--feasible) }
.infeasible { --colour: var(--infeasible) }
.failed { --colour: var(--failed) }
.best { --colour: var(--best) }
.dots { stroke: var(--colour); stroke-linecap: round }
.large { stroke-width: 4.5 }
.small { stroke-width: 2; opacity: .8 }
.beyond { stroke: var(--colour); stroke-width: 1.5 }
.grid { stroke: var(--line) }
.frame { stroke: var(--muted) }
.limit { stroke: var(--text); stroke-dasharray: 5 4 }
svg .outside { fill: var(--outside) }
.trace, circle.best { stroke: var(--best); stroke-width: 2 }
"""
