-- Changes the entry KEYS[1], whose lease is KEYS[2], and tells the L1s. `Reply` names the results.
local channel, notice, token, condition, expected, action, value, ttl = unpack(ARGV)
if token ~= '' and redis.call('GET', KEYS[2]) ~= token then return 1 end
if condition ~= 'any' then
  local found = redis.pcall('GET', KEYS[1])
  if type(found) ~= 'string' then found = false end
  if found ~= (condition == 'equal' and expected) then return 2 end
end
if action == 'delete' then redis.call('DEL', unpack(KEYS, 1, token == '' and #KEYS or 1))
elseif action == 'set' and ttl == '' then redis.call('SET', KEYS[1], value)
elseif action == 'set' then redis.call('SET', KEYS[1], value, 'PX', ttl) end
if notice == '' or type(redis.pcall('PUBLISH', channel, notice)) == 'number' then return 0 end
return (redis.pcall('PUBSUB', 'NUMSUB', channel)[2] or 0) > 0 and 3 or 0
