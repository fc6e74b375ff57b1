// Downloads one model for a caller that cannot await. Prints its folder, or why it failed.
import { messageOf } from '../common/errors.js';
import { downloadModel, downloadTokenizer } from './model.js';

const [name, part] = process.argv.slice(2);
const download = part === 'tokenizer' ? downloadTokenizer : downloadModel;
download(name).then(
  (folder) => console.log(JSON.stringify({ folder })),
  (error: unknown) => console.log(JSON.stringify({ error: messageOf(error) })),
);
