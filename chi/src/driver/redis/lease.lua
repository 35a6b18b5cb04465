-- Acquires, renews or releases the lease KEYS[1]. Returns 1 if the token held or now holds it.
-- `former` is a token whose release is on its way, over another connection.
local action, token, term, former = unpack(ARGV)
local holder = redis.call('GET', KEYS[1])
if holder == former then holder = false end
if holder ~= token and (holder or action ~= 'acquire') then return 0 end
if action == 'release' then redis.call('DEL', KEYS[1])
else redis.call('SET', KEYS[1], token, 'PX', term) end
return 1
