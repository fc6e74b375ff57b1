// Downloads one model for a caller that cannot await. Prints its folder, or why it failed.
import { messageOf } from '../common/errors.js';
import { downloadModel } from './snapshot.js';

downloadModel(process.argv[2]).then(
  (folder) => console.log(JSON.stringify({ folder })),
  (error: unknown) => console.log(JSON.stringify({ error: messageOf(error) })),
);
