import * as z from 'zod';
import { Entity } from 'actorwire/entities';

export const Settings = z.object({ target: z.number() });

export class Thermostat extends Entity<Thermostat, z.infer<typeof Settings>> {
  setTarget(target: number) {
    this.setState({ ...this.state, target });
  }
}
