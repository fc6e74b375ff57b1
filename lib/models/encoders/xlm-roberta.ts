import type { EncoderFamily } from './family.js';
import { ROBERTA } from './roberta.js';

/** XLM-RoBERTa (Conneau et al., 2020): RoBERTa with a SentencePiece vocabulary of a hundred languages. */
export const XLM_ROBERTA: EncoderFamily<'roberta'> = {
  ...ROBERTA,
  modelType: 'xlm-roberta',
  title: 'XLM-RoBERTa',
  classPrefix: 'XLMRoberta',
};
