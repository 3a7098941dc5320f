# The defaults, presets and default search spaces of version 0.1.0. Its runs did not record which settings
# the user gave, so that is worked out from these. Never edit this file.
classifier:
  defaults: {seed: 0, trainer.max_steps: 1200, trainer.precision: auto, trainer.accumulate: 1, trainer.checkpoint_every: 200,
    trainer.keep_checkpoints: 2, trainer.validate_every: 200, trainer.patience: null, trainer.export: last,
    trainer.max_skipped_steps: 5, trainer.init_from: null, optim.name: adamw, optim.lr: 0.003, optim.weight_decay: 0.05,
    optim.schedule: cosine, optim.decay: 0.98, optim.decay_every: 625, optim.warmup_steps: 100, optim.clip_norm: null,
    data.batch_size: 32, data.test_fold: null, data.validation_share: 0.1, model.seconds: 2.0, model.tidy: true,
    model.spectrogram.sample_rate: 22050, model.spectrogram.n_fft: 1024, model.spectrogram.window_samples: null,
    model.spectrogram.hop_samples: 512, model.spectrogram.frequency: mel, model.spectrogram.bands: null, model.spectrogram.fmin_hz: 40.0,
    model.spectrogram.gain: 300.0, model.spectrogram.scale: 7.0, model.network.name: compact, model.network.channels: 24,
    model.network.kernel: 11, model.network.orientation: frequency, model.network.dropout: 0.2, augment.gain_db: 6.0,
    augment.mix_share: 0.5, augment.mask_share: 0.16, label_smoothing: 0.1}
  sweep: {search: optuna, scheduler: asha, asha.rungs: 2, asha.reduction: 3, objective: null, trials: 16, seed: 0}
  space: {optim.lr: {loguniform: ['0.0003', '0.02'], when: {optim.name: [adamw, muon]}}, optim.weight_decay: {loguniform: [
        '0.001', '0.3']}, model.network.dropout: {uniform: ['0', '0.5']}, augment.mix_share: {uniform: ['0',
        '1']}, augment.mask_share: {uniform: ['0', '0.3']}}
  presets:
    paper: {model.seconds: 5.0, model.tidy: false, model.spectrogram.frequency: linear, model.spectrogram.sample_rate: 22050,
      model.spectrogram.n_fft: 1024, model.spectrogram.hop_samples: 256, model.spectrogram.gain: 1.0, model.network.name: three_stack,
      model.network.channels: 4096, model.network.kernel: 11, model.network.orientation: frequency, model.network.dropout: 0.0,
      augment.gain_db: 0.0, augment.mix_share: 0.0, augment.mask_share: 0.0, label_smoothing: 0.0, data.batch_size: 20,
      data.validation_share: 0.0, optim.lr: 0.001, optim.weight_decay: 0.0, optim.schedule: constant, optim.warmup_steps: 0,
      trainer.max_steps: 2400, trainer.checkpoint_every: 400, trainer.validate_every: 80}
    small: {data.validation_share: 0.0}
    tiny: {model.seconds: 1.0, model.spectrogram.sample_rate: 16000, model.spectrogram.n_fft: 512, model.spectrogram.hop_samples: 256,
      model.spectrogram.bands: 32, model.network.channels: 8, data.batch_size: 16, optim.lr: 0.005, optim.schedule: constant,
      optim.warmup_steps: 5, trainer.max_steps: 100, trainer.checkpoint_every: 25, trainer.validate_every: 50}
    verma-smith: {model.seconds: 2.57, model.tidy: false, model.spectrogram.frequency: linear, model.spectrogram.sample_rate: 16000,
      model.spectrogram.n_fft: 512, model.spectrogram.window_samples: 480, model.spectrogram.hop_samples: 160,
      model.spectrogram.gain: 1.0, model.network.name: six_layer, model.network.channels: 96, model.network.dropout: 0.5,
      augment.gain_db: 0.0, augment.mix_share: 0.0, augment.mask_share: 0.0, label_smoothing: 0.0, data.batch_size: 32,
      optim.lr: 0.0003, optim.weight_decay: 0.0, optim.schedule: constant, optim.warmup_steps: 0, trainer.max_steps: 20000,
      trainer.checkpoint_every: 500, trainer.validate_every: 500}
timbre:
  defaults: {seed: 0, trainer.max_steps: 2000, trainer.precision: auto, trainer.accumulate: 1, trainer.checkpoint_every: 250,
    trainer.keep_checkpoints: 2, trainer.validate_every: 500, trainer.patience: null, trainer.export: last,
    trainer.max_skipped_steps: 5, trainer.init_from: null, optim.name: adamw, optim.lr: 0.003, optim.weight_decay: 0.01,
    optim.schedule: cosine, optim.decay: 0.98, optim.decay_every: 625, optim.warmup_steps: 30, optim.clip_norm: null,
    data.batch_size: 16, data.test_fold: null, data.validation_share: 0.1, data.frames: 16, data.family: null,
    model.sample_rate: 22050, model.n_fft: 2048, model.window_samples: null, model.hop_samples: 512, model.coding: partials,
    model.context_frames: 0, model.widths: [256, 192], model.lstm_units: 192, model.activation: gelu, model.batch_norm: true,
    model.dropout: 0.0, model.init_std: null, augment.transpose_semitones: 7.0, augment.bend_semitones: 2.0,
    augment.colour_db: 10.0, augment.gain_db: 6.0, augment.chord_share: 0.1}
  sweep: {search: optuna, scheduler: asha, asha.rungs: 2, asha.reduction: 3, objective: null, trials: 16, seed: 0}
  space: {optim.lr: [{loguniform: ['0.0005', '0.02'], when: {optim.name: [adamw, muon]}}, {loguniform: ['0.2', '2']}],
    optim.weight_decay: {loguniform: ['0.001', '0.1'], when: {optim.name: [adamw, muon]}}, model.dropout: {
      uniform: ['0', '0.2']}, model.activation: {choice: [gelu, tanh]}}
  presets:
    paper: {model.sample_rate: 22050, model.n_fft: 2048, model.window_samples: 1024, model.hop_samples: 512, model.coding: polar,
      model.context_frames: 1, model.widths: [1024, 808], model.lstm_units: 808, model.activation: tanh, model.batch_norm: true,
      model.dropout: 0.1, model.init_std: 0.1, augment.transpose_semitones: 0.0, augment.bend_semitones: 0.0,
      augment.colour_db: 0.0, augment.gain_db: 0.0, augment.chord_share: 0.0, data.batch_size: 16, data.frames: 16,
      data.validation_share: 0.1, optim.name: adadelta, optim.lr: 1.0, optim.weight_decay: 0.0, optim.schedule: constant,
      optim.warmup_steps: 0, trainer.max_steps: 4500, trainer.validate_every: 15, trainer.patience: 20, trainer.export: best,
      trainer.checkpoint_every: 150}
    small: {}
    tiny: {model.sample_rate: 16000, model.n_fft: 1024, model.hop_samples: 256, model.widths: [32], model.lstm_units: 32,
      data.batch_size: 8, data.frames: 8, optim.lr: 0.005, optim.schedule: constant, optim.warmup_steps: 5,
      trainer.max_steps: 60, trainer.checkpoint_every: 20, trainer.validate_every: 30}
translator:
  defaults: {seed: 0, trainer.max_steps: 6000, trainer.precision: auto, trainer.accumulate: 1, trainer.checkpoint_every: 200,
    trainer.keep_checkpoints: 2, trainer.validate_every: 1000, trainer.patience: null, trainer.export: best,
    trainer.max_skipped_steps: 5, trainer.init_from: null, optim.name: muon, optim.lr: 0.005, optim.weight_decay: 0.0,
    optim.schedule: cosine, optim.decay: 0.98, optim.decay_every: 625, optim.warmup_steps: 100, optim.clip_norm: 1.0,
    data.batch_size: 6, data.test_fold: null, data.validation_share: 0.1, data.seconds: 0.125, data.domains: null,
    data.validation_clips: 12, model.sample_rate: 8000, model.frame_samples: 200, model.latents: 16, model.encoder.blocks: 1,
    model.encoder.layers: 8, model.encoder.channels: 32, model.decoder.blocks: 2, model.decoder.layers: 7,
    model.decoder.channels: 32, model.frame_units: 128, model.linear_input: true, model.denoise: true, augment.detune_semitones: 0.5,
    augment.colour_db: 5.0, augment.input_noise: 0.6, augment.input_decoy: 0.6, augment.input_gain_db: 6.0,
    augment.latent_noise: 0.07, confusion.weight: 0.01, confusion.channels: 100, guide_weight: 400.0, validate_pitch: true,
    add_to: null}
  sweep: {search: optuna, scheduler: asha, asha.rungs: 2, asha.reduction: 3, objective: null, trials: 16, seed: 0}
  space: {optim.lr: {loguniform: ['0.0005', '0.01'], when: {optim.name: [adamw, muon]}}, confusion.weight: {loguniform: [
        '0.001', '0.1']}, augment.detune_semitones: {uniform: ['0', '1']}, augment.input_noise: {uniform: [
        '0.2', '1.2'], when: {validate_pitch: 'true'}}}
  presets:
    paper: {model.sample_rate: 16000, model.frame_samples: 800, model.latents: 64, model.frame_units: 0, model.linear_input: false,
      model.denoise: false, model.encoder.blocks: 3, model.encoder.layers: 10, model.encoder.channels: 128,
      model.decoder.blocks: 4, model.decoder.layers: 10, model.decoder.channels: 128, augment.detune_semitones: 0.5,
      augment.colour_db: 0.0, augment.input_noise: 0.0, augment.input_decoy: 0.0, augment.input_gain_db: 0.0,
      augment.latent_noise: 0.0, confusion.weight: 0.01, confusion.channels: 100, guide_weight: 0.0, validate_pitch: false,
      recompute: true, data.batch_size: 16, data.seconds: 1.0, data.validation_clips: 32, optim.name: adamw,
      optim.lr: 0.001, optim.weight_decay: 0.0, optim.schedule: stepped, optim.decay: 0.98, optim.decay_every: 625,
      optim.warmup_steps: 0, optim.clip_norm: 1.0, trainer.max_steps: 200000, trainer.checkpoint_every: 500,
      trainer.validate_every: 2500, trainer.export: last}
    small: {}
    tiny: {model.sample_rate: 4000, model.frame_samples: 100, model.frame_units: 8, model.encoder.blocks: 1, model.encoder.layers: 3,
      model.encoder.channels: 8, model.decoder.blocks: 1, model.decoder.layers: 4, model.decoder.channels: 8,
      confusion.channels: 8, data.batch_size: 4, data.seconds: 0.1, data.validation_clips: 2, optim.schedule: constant,
      optim.warmup_steps: 5, trainer.max_steps: 40, trainer.checkpoint_every: 10, trainer.validate_every: 20,
      trainer.export: last}
transfer:
  defaults: {seed: 0, device: auto, threads: null, max_seconds: 1800.0, output_rate: null, start: matched, representation.sample_rate: 22050,
    representation.n_fft: 1024, representation.window_samples: null, representation.hop_samples: 256, representation.frequency: linear,
    representation.bands: null, representation.fmin_hz: 40.0, representation.gain: 10.0, representation.scale: 7.0,
    representation.domain: spectrogram, extractor.name: shallow, extractor.filters: 4096, extractor.kernel: 11,
    extractor.orientation: frequency, extractor.weights: null, extractor.hub: null, extractor.random: false,
    loss.scale: relative, loss.style_weight: 1.0, loss.style_layers: null, loss.blend: null, loss.bound_weight: 0.0,
    loss.time_envelope_weight: 0.0, loss.frequency_envelope_weight: 0.0, loss.content_weight: null, loss.content_layers: null,
    optim.name: lbfgs, optim.steps: 30, optim.lr: null, optim.line_search: true, optim.history: 10, optim.tolerance: 0.02,
    optim.patience: 3, phase.start: content, phase.iterations: 32, stretch.seconds: 6.0, stretch.overlap_seconds: 0.5,
    strength: 0.6}
  sweep: {search: optuna, scheduler: asha, asha.rungs: 2, asha.reduction: 3, objective: null, trials: 16, seed: 0}
  space: {strength: {uniform: ['0.5', '0.9'], when: {start: matched}}, loss.content_weight: [{loguniform: ['0.01',
          '100'], when: {loss.scale: mean}}, {loguniform: ['0.1', '10'], when: {start: matched}}, {loguniform: [
          '0.001', '1']}], representation.gain: {loguniform: ['1', '300'], when: {extractor.weights: null,
        extractor.name: [shallow, three_stack, six_layer, compact]}}, representation.frequency: {choice: [
        linear, mel], when: {extractor.name: shallow, representation.bands: null}}, representation.n_fft: {
      choice: ['512', '1024', '2048'], when: {extractor.name: shallow, representation.hop_samples: '256',
        representation.window_samples: null}}, extractor.kernel: {choice: ['3', '5', '11'], when: {extractor.weights: null,
        extractor.name: [shallow, three_stack]}}}
  presets:
    grinstein-mcdermott: {extractor.name: mcdermott, start: content, loss.content_weight: 0.0, optim.steps: 300, optim.patience: 10}
    grinstein-soundnet: {extractor.name: soundnet, start: content, loss.content_weight: 0.0, optim.steps: 300, optim.patience: 10}
    grinstein-vgg: {representation.gain: 1.0, extractor.name: vgg19, start: content, loss.content_weight: 0.0, optim.steps: 300,
      optim.patience: 10, phase.iterations: 100}
    grinstein: {representation.gain: 1.0, extractor.name: shallow, extractor.filters: 4096, start: content, loss.content_weight: 0.0,
      optim.steps: 300, optim.patience: 10, phase.iterations: 100}
    huzaifah-wyse: {representation.gain: 1.0, extractor.name: three_stack, extractor.filters: 4096, extractor.kernel: 11,
      extractor.orientation: frequency, start: content, loss.scale: mean, loss.content_weight: 1.0, loss.style_weight: 1000000000.0,
      loss.bound_weight: 0.001, loss.content_layers: [relu3], loss.style_layers: [relu1, relu2], optim.steps: 500,
      optim.line_search: false, optim.history: 100, optim.tolerance: 0.0, phase.start: spsi, phase.iterations: 500}
    tiny: {extractor.filters: 256, extractor.kernel: 5, optim.steps: 8, optim.tolerance: 0.0, phase.iterations: 8}
    ulyanov: {representation.gain: 1.0, start: noise, loss.content_weight: 0.01, optim.steps: 300, optim.tolerance: 0.0,
      phase.start: random, phase.iterations: 500}
    verma-smith: {representation.sample_rate: 16000, representation.n_fft: 512, representation.window_samples: 480, representation.hop_samples: 160,
      representation.gain: 1.0, extractor.name: six_layer, extractor.filters: 96, start: noise, stretch.seconds: 2.57,
      loss.content_weight: 10.0, loss.content_layers: [relu2], loss.time_envelope_weight: 1.0, loss.frequency_envelope_weight: 1.0,
      optim.name: adam, optim.steps: 300, optim.patience: 20, phase.start: random, phase.iterations: 100}
texture:
  defaults: {seed: 0, device: auto, threads: null, max_seconds: 1800.0, output_rate: null, start: shuffled, representation.sample_rate: 22050,
    representation.n_fft: 1024, representation.window_samples: null, representation.hop_samples: 256, representation.frequency: linear,
    representation.bands: null, representation.fmin_hz: 40.0, representation.gain: 10.0, representation.scale: 7.0,
    representation.domain: spectrogram, extractor.name: shallow, extractor.filters: 4096, extractor.kernel: 11,
    extractor.orientation: frequency, extractor.weights: null, extractor.hub: null, extractor.random: false,
    loss.scale: relative, loss.style_weight: 1.0, loss.style_layers: null, loss.blend: null, loss.bound_weight: 0.0,
    loss.time_envelope_weight: 0.0, loss.frequency_envelope_weight: 0.0, optim.name: lbfgs, optim.steps: 20,
    optim.lr: null, optim.line_search: true, optim.history: 10, optim.tolerance: 0.02, optim.patience: 3,
    phase.start: random, phase.iterations: 32, stretch.seconds: 6.0, stretch.overlap_seconds: 0.5}
  sweep: {search: optuna, scheduler: asha, asha.rungs: 2, asha.reduction: 3, objective: null, trials: 16, seed: 0,
    seconds: 5.0}
  space: {start: {choice: [shuffled, noise]}, representation.gain: {loguniform: ['1', '100'], when: {extractor.weights: null,
        extractor.name: [shallow, three_stack, six_layer, compact]}}, representation.n_fft: {choice: ['512',
        '1024', '2048'], when: {extractor.name: shallow, representation.hop_samples: '256', representation.window_samples: null}},
    extractor.kernel: {choice: ['3', '5', '11', '21'], when: {extractor.weights: null, extractor.name: [shallow,
          three_stack]}}}
  presets:
    huzaifah-wyse: {representation.gain: 1.0, extractor.name: three_stack, extractor.filters: 4096, extractor.kernel: 11,
      extractor.orientation: frequency, loss.scale: mean, loss.style_weight: 1000000000.0, loss.bound_weight: 0.001,
      loss.style_layers: [relu1, relu2], start: noise, optim.steps: 500, optim.line_search: false, optim.history: 100,
      optim.tolerance: 0.0, phase.start: spsi, phase.iterations: 500}
    mcdermott: {extractor.name: mcdermott, start: noise, optim.steps: 300, optim.patience: 10}
    tiny: {extractor.filters: 256, extractor.kernel: 5, optim.steps: 20, optim.tolerance: 0.0, phase.iterations: 8}
