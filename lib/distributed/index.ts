export { join, type ProcessGroup } from './process-group.js';
