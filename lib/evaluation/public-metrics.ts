export { accuracy, entityScores, f1, matthews, pearson, spearman, squadScores } from './metrics.js';
