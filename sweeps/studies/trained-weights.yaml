# Huzaifah and Wyse: random against trained weights, from the content and from noise.
# Each arm has the loss weights of their appendix.
task: transfer
preset: huzaifah-wyse
base:
  {extractor.filters: 1024, optim.steps: 100, optim.line_search: true, phase.iterations: 100, loss.style_weight: 1e5, loss.bound_weight: 10}
space:
  start: {grid: [content, noise]}
  extractor.random: {grid: [true, false]}
  loss.content_weight:
    - {grid: [10], when: {start: noise, extractor.random: true}}
    - {grid: [1]}
  loss.style_weight:
    - {grid: [1e8], when: {start: content, extractor.random: true}}
    - {grid: [1e5], when: {start: content, extractor.random: false}}
    - {grid: [1e7], when: {start: noise, extractor.random: true}}
    - {grid: [1e3], when: {start: noise, extractor.random: false}}
  loss.bound_weight:
    - {grid: [1e-3], when: {extractor.random: true}}
    - {grid: [10], when: {start: content}}
    - {grid: [1], when: {start: noise}}
