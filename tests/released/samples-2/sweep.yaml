pairs: [{content: corpus/flute/57.wav, style: corpus/reed/62.wav}]
preset: tiny
