import { expect, it, vi } from 'vitest';
import { beforeNextFrame } from '../../src/react/frames.js';

it('a frame that was due on a removed fake clock holds no later task back', async () => {
  const earlier = vi.fn();
  vi.useFakeTimers();
  beforeNextFrame(earlier);
  vi.useRealTimers();
  await new Promise<void>(beforeNextFrame);
  expect(earlier).toHaveBeenCalledOnce();
});
